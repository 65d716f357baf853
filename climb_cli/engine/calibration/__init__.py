"""How the two sensors saw the ground: noise, geometry, blur and radiometry."""
