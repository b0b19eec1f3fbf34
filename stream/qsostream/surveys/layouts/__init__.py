"""One module for each layout of table. `known.LAYOUTS` lists them."""
