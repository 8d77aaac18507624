"""Lightning modules for EM and gradient criteria, and the data that feeds them."""
