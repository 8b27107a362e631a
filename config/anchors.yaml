# An example, as the Crazyflie client saves anchors: metres, z up. Survey your own.
0: {x: -3.35, y: -3.85, z: 0.2}
1: {x: -3.35, y: 3.85, z: 2.85}
2: {x: 3.35, y: 3.85, z: 0.2}
3: {x: 3.35, y: -3.85, z: 2.85}
4: {x: -3.35, y: -3.85, z: 2.85}
5: {x: 3.35, y: -3.85, z: 0.2}
6: {x: 3.35, y: 3.85, z: 2.85}
7: {x: -3.35, y: 3.85, z: 0.2}
