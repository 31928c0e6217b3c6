"""How sure a fit is: of its coefficients, of its predictions, and over a sample of trees."""
