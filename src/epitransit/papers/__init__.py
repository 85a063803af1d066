"""The published models, reproduced. Each has a script that uses only the public interface and the examples."""
