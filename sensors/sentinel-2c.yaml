description: Sentinel-2C MSI, outlines of the measured curves; without B9 and B10
credit: ESA's Sentinel-2C spectral response functions, as tabulated in the R package prosail (J.-B. Féret)
units: nm
# The edges are where the response is half its peak. B8 slopes too much for that, and B1 is nominal.
bands:
  - {name: B1, edges: [434, 454]}
  - {name: B2, edges: [456.1, 521.4]}
  - {name: B3, edges: [542.9, 578.3]}
  - {name: B4, edges: [651.3, 681.7]}
  - {name: B5, edges: [699.4, 714.7]}
  - {name: B6, edges: [733.4, 748.7]}
  - {name: B7, edges: [774.6, 794.9]}
  - {name: B8, curve: [[781, 0], [790, 0.95], [795, 1], [824, 0.71], [843, 0.7], [870, 0.54], [896, 0.41], [904, 0]]}
  - {name: B8A, edges: [855.7, 875.7]}
  - {name: B11, edges: [1566.3, 1656.6]}
  - {name: B12, edges: [2100.5, 2283.7]}
