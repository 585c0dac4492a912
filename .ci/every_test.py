"""Fail if some test was skipped in every run: python .ci/every_test.py REPORT.xml ...

The reports are pytest's ``--junitxml``. Tests of the real data sets are excused, since those data
are no part of the project.
"""

import sys
from xml.etree import ElementTree

ran, skipped = set(), {}
for report in sys.argv[1:]:
    for case in ElementTree.parse(report).iter("testcase"):
        name, skip = f"{case.get('classname')}::{case.get('name')}", case.find("skipped")
        if skip is None:
            ran.add(name)
        elif "real data sets" not in skip.get("message", ""):
            skipped[name] = skip.get("message")

never = [f"{name} never ran: {why}" for name, why in skipped.items() if name not in ran]
print(f"{len(ran)} tests ran.")
sys.exit("\n".join(never) or None)
