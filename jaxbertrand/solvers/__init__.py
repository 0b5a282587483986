"""Methods that find stationary prices, under one loop and one implicit derivative."""
