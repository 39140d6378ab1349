# docs/deploying.md shows how to run this image.
FROM python:3.11-slim-bookworm AS build
WORKDIR /src
COPY pyproject.toml README.md ./
COPY exchanged ./exchanged
# h2 is for the health check.
RUN python -m venv --without-pip /opt/exchanged \
    && python -m pip --python /opt/exchanged/bin/python install --no-cache-dir ".[cluster]" h2==4.4.1

FROM python:3.11-slim-bookworm
# A new volume takes its owner and mode from this directory.
RUN install -d -o 7672 -g 7672 -m 0700 /var/lib/exchanged
COPY --from=build /opt/exchanged /opt/exchanged
COPY ops/docker/health.py /opt/exchanged/health.py
# On these addresses the daemon refuses to start without TLS and users, unless given --insecure.
ENV PATH=/opt/exchanged/bin:$PATH \
    EXCHANGED_DATA_DIR=/var/lib/exchanged \
    EXCHANGED_LISTEN=0.0.0.0:7672 \
    EXCHANGED_METRICS_LISTEN=0.0.0.0:9672
USER 7672:7672
VOLUME /var/lib/exchanged
# AMQP is off until amqp-listen is set.
EXPOSE 7672 9672 5672
HEALTHCHECK --interval=15s --timeout=15s --start-period=60s \
    CMD ["python", "/opt/exchanged/health.py"]
ENTRYPOINT ["exchanged"]
CMD ["serve", "--config", "/etc/exchanged/exchanged.toml"]
