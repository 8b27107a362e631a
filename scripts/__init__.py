"""What the demo, the tests and the build use, and an installed package does not."""
