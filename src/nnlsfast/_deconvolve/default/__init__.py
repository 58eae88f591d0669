"""The default method. `restore` takes a frame through its steps, and each other module holds one of them."""
