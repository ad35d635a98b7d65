"""What the methods share: compiling, threads, the canonical form, and regression models."""
