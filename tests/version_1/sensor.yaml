# A made-up camera, with each way to describe a band. See how it is read: climb sensors examples/my-sensor.yaml
name: my-sensor
description: A four-band camera
units: nm
bands:
  - name: blue
    edges: [450, 515]
  - name: green
    centre: 560
    fwhm: 45
  - name: red
    curve: [[620, 0], [640, 0.9], [665, 1], [690, 0.8], [705, 0]]
  - name: nir
    edges: [770, 890]
