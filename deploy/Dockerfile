# Build from the repository's root: docker build -f deploy/Dockerfile .
FROM python:3.11.13-slim-bookworm

WORKDIR /src
COPY requirements.txt ./
RUN pip install --no-cache-dir -r requirements.txt
COPY pyproject.toml README.md LICENSE ./
COPY stream_detect stream_detect
RUN pip install --no-cache-dir --no-deps . && useradd --uid 10001 --create-home monitor

USER 10001
WORKDIR /home/monitor
# Compile the default detectors now, so that each new container need not. On another kind of processor, it still has to.
RUN stream-detect detect /src/stream_detect/datasets/salmonella_newport.csv \
    --config /src/stream_detect/datasets/map.toml > /dev/null
EXPOSE 9464
ENTRYPOINT ["stream-detect"]
CMD ["worker"]
