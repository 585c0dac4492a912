"""Serve a bandit from two workers on loopback: python examples/service.py [--database URL]

It needs the `service` extra. Try it with:

    curl -X POST localhost:8000/decide
    curl localhost:8000/outcome --json '{"id": 0, "click": true}'
    curl localhost:8000/summary

Most visitors never report. So a decision counts as no click once 10,000 more have been made, and a
click that comes later still corrects that.
"""

import argparse
import os
from pathlib import Path

import pymc as pm
import uvicorn
from fastapi import FastAPI
from fastapi.responses import JSONResponse
from pydantic import BaseModel

import pymc_arc as arc

WAIT = 10_000  # Decisions after which silence counts as no click.
SWEEP = 1000  # How many more may be pending before they are expired together.


class Outcome(BaseModel):
    id: int
    click: bool


def declare():
    with pm.Model(coords={"headline": ["A", "B", "C"]}) as model:
        pm.Bernoulli("click", pm.Beta("p", 1, 20, dims="headline"), dims="headline")
    policy = arc.ARC(min_probability=0.02)
    return arc.Bandit(model, "headline", outcome="click", policy=policy, compile=True)


def create_app():
    """Each worker calls this, and so has its own bandit on the one database."""
    app, bandit = FastAPI(), declare().connect(os.environ["ARC_DATABASE"])

    @app.post("/decide")
    def decide():
        if len(bandit.pending) >= WAIT + SWEEP:
            bandit.expire(WAIT, observed=0)
        decision = bandit.choose()
        return {"id": decision.id, "arm": decision.arm, "probability": decision.probability}

    @app.post("/outcome")
    def outcome(report: Outcome):
        """A client may safely send the same report again, or a correction."""
        bandit.update_many([report.model_dump()], ids="id", revise=True)
        return {"id": report.id}

    @app.get("/summary")
    def summary():
        return bandit.summary().to_dict("index")

    @app.exception_handler(ValueError)
    def refuse(request, error):
        status = 503 if isinstance(error, ConnectionError) else 409
        return JSONResponse({"error": str(error)}, status)

    return app


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--database", default=os.environ.get("ARC_DATABASE", "sqlite:///service.db")
    )
    parser.add_argument("--port", type=int, default=8000)
    args = parser.parse_args()
    os.environ["ARC_DATABASE"] = args.database
    uvicorn.run(
        "service:create_app",
        factory=True,
        app_dir=str(Path(__file__).parent),
        host="127.0.0.1",
        port=args.port,
        workers=2,
        timeout_worker_healthcheck=120,  # Importing and compiling take a while.
    )


if __name__ == "__main__":
    main()
