# Format version 2, which every later release must read. Never edit it.
format_version: 2
anchors:
- {id: 2, position: [0.0, 0.0, 0.0]}
- {id: 5, position: [0.0, 8.0, 0.0]}
pairs:
- {id_a: -1, id_b: 2, samples: 7, weights: [1.0], means: [0.1], sigmas: [0.2]}
delays: []
bias_map:
  yaw: 1.570796327
  origin: [0.0, 0.0, 0.0]
  wave_vectors: [[0.0, 0.0, 0.0], [0.785398163, 0.0, 0.0]]
  amplitudes: [0.05, 0.1]
  tag_amplitudes: [0.5, 0.04, 0.04, 0.04, 0.04]
  mean: [1.0, 0.0, 0.0, 0.0, 1.0, 1.0, 1.0, 0.0, 0.0]
  held: [5]
  covariance_root: AAAAPwAAAAAAAAA/AAAAAAAAAAAAAAA/AAAAAAAAAAAAAAAAAAAAPwAAAAAAAAAAAAAAAAAAAAAAAAA/AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA/AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAPw==
  apart_roots: AABAPwAAAAAAAEA/
