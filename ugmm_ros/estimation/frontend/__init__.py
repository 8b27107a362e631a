"""From raw messages to keyframes: clocks, screening, and the odometry track."""
