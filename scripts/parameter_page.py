"""Print docs/parameters.md from the settings tree. `make docs` runs this."""

import json
from itertools import groupby

from ugmm_ros.settings import Settings
from ugmm_ros.settings.schema import Spec

INTRODUCTION = """\
# Parameters

<!-- Made by `make docs` from ugmm_ros/settings/. Change the settings, not this page. -->

The nodes and `--config` take the same parameters, from a ROS 2 parameters file:

```yaml
/**:
  ros__parameters:
    lever_arm: [0.0, 0.0, 0.09]
    noise:
      method: ugmm
```

`ugmm config` prints such a file with every default. A misspelt name or a value out of range stops
the program with a line that names it. In a node, parameters are read-only once it has started.
In `-p name:=value`, ROS wants the items of a list to be of one type (`[0.0, 0.1]`, not `[0, 0.1]`);
a file may mix them. `[""]` is the empty list where ROS cannot pass `[]`."""


def allowed(spec: Spec) -> str:
    kind = {bool: "true or false", int: "integer", float: "number", str: "text"}[spec.kind]
    text = ", ".join(f"`{choice}`" for choice in spec.choices) or kind
    if spec.low is not None and spec.high is not None:
        text += f", {spec.low:.10g} to {spec.high:.10g}"
    if spec.is_list:
        count = " or ".join(map(str, spec.lengths))
        text = f"list of {count}: {text}" if count else f"list: {text}"
    return text


def page() -> str:
    lines = [INTRODUCTION]
    parameters = sorted(Settings().parameters(), key=lambda parameter: "." in parameter[0])
    for group, members in groupby(parameters, key=lambda p: p[0].rpartition(".")[0]):
        lines += ["", f"## {group or 'general'}", ""]
        lines += ["| parameter | default | takes | meaning |", "|---|---|---|---|"]
        lines += [
            f"| `{name}` | `{json.dumps(value)}` | {allowed(spec)} | {spec.description} |"
            for name, value, spec in members
        ]
    return "\n".join(lines)


if __name__ == "__main__":
    print(page())
