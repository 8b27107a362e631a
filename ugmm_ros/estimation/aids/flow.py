"""Optical flow: the body's velocity over its distance from the ground, less its rotation."""

import numpy as np

from ugmm_ros.estimation.aids.aid import Aid, Readings, roughness
from ugmm_ros.estimation.frontend.keyframes import Keyframe
from ugmm_ros.estimation.geometry import GRAVITY, apply, vee
from ugmm_ros.estimation.graph.state import HEIGHT, VELOCITY
from ugmm_ros.estimation.motion.links import DRAG
from ugmm_ros.estimation.motion.modes import THRUST
from ugmm_ros.estimation.tracking.members import FLOW_SCALE, FORCE_BIAS, GROUND, GYRO_BIAS, Members
from ugmm_ros.measurements import Floats

NOISE_RAD_S, NOISE_SHARE = 0.05, 0.1  # of a keyframe's mean, beyond what its samples show
NEAREST_M = 0.25  # any nearer, the camera is out of focus and the distance too uncertain


class FlowAid(Aid):
    name, label, learned = "flow", "optical flow", "flow_scale_error_ratio"
    cure = "check its axes, the light, and the floor's texture"
    term, sigma, novelty, least_score, pause_s = FLOW_SCALE, 0.15, 0.5, 0.0, 8.0

    def hindered(self, frame: Keyframe) -> str:
        return "it needs an IMU, and no odometry" * (frame.imu is None)

    def read(self, samples: Floats, members: Members, frame: Keyframe) -> list[Readings]:
        """Its mean over the keyframe, in the body's axes halfway."""
        imu, mean, dt, rotation = frame.imu, members.mean, frame.dt, members.rotation
        if imu is None or imu.delta is None or abs(samples[:, 0].mean() / dt + 0.5) > 0.25:
            return []
        since, halfway = -dt / 2, (np.eye(3) + imu.delta.turn) / 2
        tall = mean[:, HEIGHT] + mean[:, VELOCITY.stop - 1] * since - mean[:, GROUND]
        distance = tall / (rotation @ halfway[2])[:, 2]
        is_clear, distance = distance > NEAREST_M, np.maximum(distance, NEAREST_M)
        velocity, scale = apply(rotation.swapaxes(1, 2), mean[:, VELOCITY]), mean[:, FLOW_SCALE]
        acceleration, by_thrust = imu.force - mean[:, FORCE_BIAS], members.mode == THRUST
        by_thrust |= members.coasts & imu.has_rotors
        acceleration[by_thrust, :2] = -DRAG * velocity[by_thrust, :2]
        acceleration += members.of_wiring("up")[:, None] * (GRAVITY @ rotation)
        # The mean velocity is the keyframe's, plus what the IMU says of the way to it.
        earlier = acceleration * since - imu.path.places[0, :3] / dt
        rate = vee(imu.delta.turn) / dt - mean[:, GYRO_BIAS]
        unsure = members.variances[:, HEIGHT] + members.variances[:, GROUND]
        unsure = (unsure - 2 * members.covariance[:, HEIGHT, GROUND]) / distance**2 + NOISE_SHARE**2
        found, none = [], np.zeros((len(members), 2))
        for axis, turning in enumerate((-rate[:, 1], rate[:, 0])):
            values, along = samples[:, 1 + axis], halfway[axis] / distance[:, None]
            known = (along * earlier).sum(axis=1) + turning
            flow = (along * velocity).sum(axis=1) + known
            variances = NOISE_RAD_S**2 + roughness(values) / len(values) + unsure * flow**2
            value = values.mean() - (1 + scale) * known + flow * scale
            slopes = np.column_stack([none, (1 + scale[:, None]) * along, flow])
            found.append(Readings(value, np.where(is_clear, variances, np.inf), slopes))
        return found
