# Any image with Python 3.11 or later and pip will do.
ARG BASE_IMAGE=python:3.11-slim
FROM ${BASE_IMAGE}

ENV PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1
WORKDIR /opt/source

# The dependencies have a layer of their own, so a change to the code rebuilds in seconds.
# The base's pip does the installing, and the libraries' test suites are left out.
COPY pyproject.toml constraints.txt ./
RUN python3 -c 'import tomllib; p = tomllib.load(open("pyproject.toml", "rb"))["project"]; print(*p["dependencies"], *p["optional-dependencies"]["web"], sep="\n")' > requirements.txt \
    && python3 -m venv --without-pip /opt/venv \
    && python3 -m pip --python /opt/venv install --quiet --constraint constraints.txt --requirement requirements.txt \
    && find /opt/venv -type d -name tests -prune -exec rm -r {} +

# New volumes take their owner and mode from /state and /notice. The server writes to /notice as
# the owner of the results folder, who may be anyone.
COPY . .
RUN python3 -m pip --python /opt/venv install --quiet --no-deps . \
    && printf '#!/bin/sh\nexec /opt/venv/bin/python -P -m fleetlqr_cli.compose "$@"\n' > /opt/venv/bin/compose-entrypoint \
    && chmod 755 /opt/venv/bin/compose-entrypoint \
    && install -d -o 10001 -g 10001 /state \
    && install -d -m 777 /notice

# /tmp is a home that every user can write to, as matplotlib needs.
ENV PATH=/opt/venv/bin:$PATH HOME=/tmp PYTHONUNBUFFERED=1
USER 10001:10001
WORKDIR /tmp
ENTRYPOINT ["fleetlqr"]
