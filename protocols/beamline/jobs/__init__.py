"""Jobs for CAF workers: assigning them, and hearing what became of them."""
