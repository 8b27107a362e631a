"""Live odometry that must not be used, because it already holds our output or the same UWB.

The estimator would take its own errors for an independent witness, and grow sure of them.
"""

from __future__ import annotations

from ugmm_ros.recordings.bags.salvage import Topic
from ugmm_ros.recordings.messages.topics import STATUS_TYPE, why_not_odometry
from ugmm_ros.ros.base_node import BaseNode


def why_circular(
    node: BaseNode, odometry: Topic, frame: str, topics: list[Topic], uwb: list[Topic]
) -> str:
    """The reason, or nothing. `frame` is that of its messages, once any have come."""
    # Unlike a bag, the graph shows whose a topic is: an autopilot that others feed does no harm.
    ours = {publisher.topic_name for publisher in node.publishers}
    outputs = [topic for topic in topics if topic.name in ours or topic.type == STATUS_TYPE]
    still_to_come = [Topic("", "", "")]
    if reason := why_not_odometry(odometry, outputs, uwb or still_to_come):
        return reason
    # A robot's driver may well listen to our pose. It is a filter if it also uses our frame.
    if frame == node.settings.output.world_frame:
        sources = _nodes(node.get_publishers_info_by_topic(odometry.name))
        poses = map(node.resolve_topic_name, ("~/odometry", "~/gated_odometry", "~/pose"))
        for name in (*poses, *[topic.name for topic in uwb]):
            if sources & _nodes(node.get_subscriptions_info_by_topic(name)):
                return f"{odometry.name} is in the frame {frame}, and its source listens to {name}"
    return ""


def _nodes(endpoints: list) -> set[tuple[str, str]]:
    """Without those that ROS cannot identify, which all get one name that begins with _."""
    return {
        (each.node_namespace, each.node_name)
        for each in endpoints
        if not each.node_name.startswith("_")
    }
