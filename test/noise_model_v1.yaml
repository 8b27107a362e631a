# Format version 1, which every later release must read. Never edit it.
format_version: 1
anchors:
- {id: 2, position: [0.0, 0.0, 0.0]}
- {id: 5, position: [8.0, 0.0, 0.0]}
pairs:
- {id_a: -1, id_b: 2, samples: 7, weights: [1.0], means: [0.1], sigmas: [0.2]}
- {id_a: 2, id_b: 5, samples: 40, weights: [0.7, 0.2, 0.1], means: [0.0, 0.5, -0.5], sigmas: [0.05, 0.2, 1.0]}
delays:
- {id: 5, weights: [0.5, 0.3, 0.2], means: [0.0, 0.2, 0.6], sigmas: [0.04, 0.1, 0.3]}
bias_map:
  wave_vectors: [[0.0, 0.0, 0.0], [0.785398163, 0.0, 0.0]]
  amplitudes: [0.05, 0.1]
  tag_amplitudes: [0.3, 0.04, 0.04, 0.04]
  mean: [1.0, 1.0, 0.0, 0.0, 1.0, 1.0, 0.0, 0.0]
  covariance_root: AAAAPwAAAAAAAAA/AAAAAAAAAAAAAAA/AAAAAAAAAAAAAAAAAAAAPwAAAAAAAAAAAAAAAAAAAAAAAAA/AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA/AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAPwAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA/
