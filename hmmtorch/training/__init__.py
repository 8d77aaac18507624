"""Lightning modules for EM and for gradient training, their data, and the stages that a recipe makes of them."""
