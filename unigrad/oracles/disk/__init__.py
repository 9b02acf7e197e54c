"""Tables that stay on disk, and how compiled programs read them."""
