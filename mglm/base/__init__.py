"""The base classes that plugins extend. Each gives a correct default for everything but the definition."""
