"""The mean of any contract on each policy, by numerical integration."""
