"""A Crazyflie with a Loco deck, through cflib. No setpoint is ever sent to it."""

from __future__ import annotations

import logging
import math
import threading
import time
from functools import partial
from tempfile import TemporaryDirectory
from typing import Any

import cflib.crazyflie
import cflib.crtp
import numpy as np
from cflib.crazyflie.log import LogConfig
from cflib.crazyflie.mem import MemoryElement

from ugmm_ros.errors import InputError
from ugmm_ros.live.gate import CRAZYFLIE, Passed
from ugmm_ros.live.links.link import SILENT_S, Link, LinkError
from ugmm_ros.live.worker import Worker
from ugmm_ros.recordings.messages.crazyflie import (
    AID_VARIABLES,
    LOG_TYPES,
    AidLogDecoder,
    UwbLogDecoder,
)
from ugmm_ros.settings import Settings

MODE = "loco.mode"
UWB_VARIABLES = {  # by mode; TDoA3 has none
    1: [f"ranging.distance{anchor}" for anchor in range(8)],
    2: [f"tdoa2.d{(anchor - 1) % 8}-{anchor}" for anchor in range(8)],
}
UWB_PERIOD_MS, MODE_PERIOD_MS = 20, 200
AID_BLOCKS = {("imu",): 10, ("flow", "height", "barometer"): 20}  # each with its period in ms
POSITION_SIGMA = "locSrv.extPosStdDev", 0.05
# Its filter must not count the UWB that our position holds. The first of these that the firmware
# has is set to one value while our positions come, and else to the firmware's default.
OWN_UWB = {"loco.fwdToEstimator": (0, 1), "tdoa2.stddev": (100.0, 0.15)}
HAND_BACK_S = 0.5
CONNECT_S, ANCHORS_PERIOD_S, POLL_S = 60.0, 2.0, 0.05


class Crazyflie(Link):
    receiver, tells_anchors = CRAZYFLIE, True

    def __init__(self, name: str, settings: Settings) -> None:
        super().__init__(name, settings)
        if "://" not in self.address:
            raise InputError(f"{name:.60} has no URI; write crazyflie:radio://0/80/2M/E7E7E7E7E7")
        logging.getLogger("cflib").setLevel(logging.CRITICAL)  # its failures come as callbacks too
        if not cflib.crtp.CLASSES:
            cflib.crtp.init_drivers()
        self._sender: Worker[Passed] | None = None  # a radio that has lost its robot blocks
        self._tables = TemporaryDirectory(prefix="ugmm-")  # so that a second connection is quick
        self._sent_at = -math.inf

    def send(self, passed: Passed) -> None:
        if sender := self._sender:
            sender.put(passed)

    def close(self) -> None:
        super().close()
        self._tables.cleanup()

    def serve(self) -> None:
        robot = cflib.crazyflie.Crazyflie(rw_cache=self._tables.name)
        self._failure, self._heard_at, self._mode = "", time.monotonic(), 0
        robot.packet_received.add_callback(self._note_packet)
        for callbacks in (robot.connection_failed, robot.connection_lost):
            callbacks.add_callback(self._note_failure)
        self._sender = sender = Worker(partial(self._send, robot), backlog=1)
        try:
            robot.open_link(self.address)
            deadline = time.monotonic() + CONNECT_S
            while not robot.is_connected() and self._goes_on(robot):
                if time.monotonic() > deadline:
                    raise LinkError("it does not finish connecting; bring it nearer")
            if robot.is_connected():
                self._work(robot)
        finally:
            self._sender = None
            sender.close(0.0)
            closer = threading.Thread(target=_close_quietly, args=(robot,), daemon=True)
            closer.start()
            closer.join(SILENT_S)  # after an error in sending, cflib may hold its own lock

    def _goes_on(self, robot: Any) -> bool:
        is_closing = self.closing.wait(POLL_S)
        if self._failure or robot.link is None or time.monotonic() - self._heard_at > SILENT_S:
            raise LinkError(f"{self._failure or 'it does not answer'}; check its power and its URI")
        return not is_closing

    def _work(self, robot: Any) -> None:
        if _has(robot.log, MODE):
            _log(robot, [MODE], MODE_PERIOD_MS, self._note_mode)
        elif self.is_source:
            raise LinkError("its firmware has no Loco driver")
        for streams, period_ms in AID_BLOCKS.items() if self.is_source else ():
            self._log_aids(robot, streams, period_ms)
        logged, was_fed, asked_at = set(), None, -math.inf
        while self._goes_on(robot):
            now = time.monotonic()
            is_fed = now - self._sent_at < HAND_BACK_S
            if self.is_sink and robot.param.is_updated and was_fed != is_fed:
                if was_fed is None:
                    robot.param.set_value(*POSITION_SIGMA)
                _hand_over(robot, was_fed := is_fed)
            if self.is_source and self._mode in UWB_VARIABLES and self._mode not in logged:
                logged.add(self._mode)
                self._log_uwb(robot, UWB_VARIABLES[self._mode])
            if self.is_source and now - asked_at > ANCHORS_PERIOD_S:
                asked_at = now
                for memory in robot.mem.get_mems(MemoryElement.TYPE_LOCO2):
                    memory.update_id_list(lambda each: each.update_data(self._note_anchors))
            is_tdoa3 = self.is_source and self._mode == 3
            self.report("TDoA3 cannot be streamed; switch the anchors to TDoA2" if is_tdoa3 else "")
        if was_fed:
            is_set = threading.Event()
            robot.param.all_update_callback.add_callback(lambda *_: is_set.set())
            _hand_over(robot, False)
            is_set.wait(SILENT_S / 2)

    def _log_uwb(self, robot: Any, variables: list[str]) -> None:
        for half in (variables[:4], variables[4:]):  # a block holds six floats
            if names := [name for name in half if _has(robot.log, name)]:
                decoder = UwbLogDecoder(LOG_TYPES[0], False, " ".join(names))
                _log(robot, names, UWB_PERIOD_MS, partial(self._pass_on, {"uwb": decoder}))

    def _log_aids(self, robot: Any, streams: tuple[str, ...], period_ms: int) -> None:
        known = [s for s in streams if all(_has(robot.log, name) for name in AID_VARIABLES[s])]
        if names := [name for stream in known for name in AID_VARIABLES[stream]]:
            decoders = {s: AidLogDecoder(LOG_TYPES[0], False, s, [" ".join(names)]) for s in known}
            _log(robot, names, period_ms, partial(self._pass_on, decoders))

    def _pass_on(self, decoders: dict[str, Any], device_ms: int, values: list[float]) -> None:
        now = self.inbox.now()
        times = np.array([[self.stamp(device_ms / 1000, now)], [now]])
        for stream, decoder in decoders.items():
            self.inbox.put(stream, decoder.rows(*times, np.array([values])))

    def _send(self, robot: Any, poses: list[Passed]) -> None:
        self._sent_at = time.monotonic()
        robot.extpos.send_extpos(*poses[-1].estimate.position.tolist())

    def _note_packet(self, _: Any) -> None:
        self._heard_at = time.monotonic()

    def _note_failure(self, _: str, message: str) -> None:
        self._failure = message.strip().partition("\n")[0] or "the link failed"

    def _note_mode(self, _: int, values: list[float]) -> None:
        self._mode = round(values[0])

    def _note_anchors(self, memory: Any) -> None:
        known = {i: each.position for i, each in memory.anchor_data.items() if each.is_valid}
        self.inbox.positions = self.inbox.positions | known


def _has(table: Any, name: str) -> bool:
    return table.toc.get_element_by_complete_name(name) is not None


def _hand_over(robot: Any, is_fed: bool) -> None:
    if switch := next((name for name in OWN_UWB if _has(robot.param, name)), None):
        robot.param.set_value(switch, OWN_UWB[switch][not is_fed])


def _log(robot: Any, names: list[str], period_ms: int, take: Any) -> None:
    block = LogConfig(names[0], period_ms)
    for name in names:
        block.add_variable(name, "float")
    robot.log.add_config(block)
    block.data_received_cb.add_callback(lambda ms, values, _: take(ms, [values[n] for n in names]))
    block.start()


def _close_quietly(robot: Any) -> None:
    """`close_link` first sends a thrust of zero, if it still has a link. So that is taken away."""
    link, robot.link = robot.link, None
    if link is not None:
        link.close()
    robot.close_link()
