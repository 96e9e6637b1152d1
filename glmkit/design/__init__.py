"""The design as blocks of rows, the products on them, and running over blocks."""
