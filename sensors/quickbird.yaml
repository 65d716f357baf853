description: The four QuickBird band edges of the fusion literature
units: nm
bands:
  - {name: blue, edges: [430, 545]}
  - {name: green, edges: [466, 620]}
  - {name: red, edges: [590, 710]}
  - {name: nir, edges: [715, 918]}
