"""The test of a copula: how often two responses lie in the same tail, against how often the copula expects it.

`testing.table_of_tests` gives the table, and `checking.findings_on_joint_tails` is the check that a fit makes.
"""
