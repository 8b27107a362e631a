"""Play a simulated flight through the live node.

ros2 launch ugmm_ros demo.launch.py rviz:=true
ros2 launch ugmm_ros demo.launch.py closed_loop:=true view:=true
"""

from ugmm_ros.ros.launching import describe
from ugmm_ros.ros.player_node import room_parameters
from ugmm_ros.simulation.closed_loop import ClosedLoopFlight
from ugmm_ros.simulation.flight import simulate_flight


def actions(launch):
    room = room_parameters(simulate_flight(duration_s=2.0))  # every flight is in the same room
    if launch.is_on("closed_loop"):
        room = {
            **room_parameters(ClosedLoopFlight(0)),
            "player.closed_loop": True,
            "player.seed": 0,
        }
    return launch.playback({**room, "recording.file": ""})


def generate_launch_description():
    return describe("demo", actions)
