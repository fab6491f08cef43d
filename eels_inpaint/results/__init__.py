"""The classes that calls return."""
