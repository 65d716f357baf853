description: The six Landsat TM band edges of the fusion literature
units: nm
bands:
  - {name: B1, edges: [450, 520]}
  - {name: B2, edges: [520, 600]}
  - {name: B3, edges: [630, 690]}
  - {name: B4, edges: [760, 900]}
  - {name: B5, edges: [1550, 1750]}
  - {name: B7, edges: [2080, 2350]}
