FROM python:3.12-slim

COPY pyproject.toml README.md LICENSE /source/
COPY schemas /source/schemas
COPY stream /source/stream
RUN pip install --no-cache-dir /source && useradd --create-home qsostream

USER qsostream
WORKDIR /home/qsostream
ENV NUMBA_CACHE_DIR=/home/qsostream/kernels
# The demo compiles the kernels, and leaves the simulated survey that compose.yaml replays by default.
RUN qsostream demo && mv demo-run/input simulated && rm -r demo-run

ENTRYPOINT ["qsostream"]
