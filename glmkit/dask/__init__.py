"""Everything about partitions: learning a recipe from them, and passes over them."""
