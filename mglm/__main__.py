from mglm.cli import main

main()
