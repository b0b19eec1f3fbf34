"""One module for each layout of alert. `reader.LAYOUTS` lists them."""
