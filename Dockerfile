# Both images need the same Python, 3.11 or later, at the same path. The first needs a C compiler.
ARG BUILD_IMAGE=python:3.13-bookworm
ARG BASE_IMAGE=python:3.13-slim-bookworm

FROM ${BUILD_IMAGE} AS build
# WHEELS=wheels installs from that folder of the checkout, with no network.
ARG WHEELS=
ENV PATH=/opt/fectunnel/bin:$PATH \
    PIP_NO_CACHE_DIR=1 \
    PIP_DISABLE_PIP_VERSION_CHECK=1
WORKDIR /source
COPY . .
RUN python3 -m venv /opt/fectunnel \
    && pip install ${WHEELS:+--no-index --find-links "$WHEELS"} . \
    && pip uninstall --yes pip \
    && cp deploy/healthcheck.py /opt/fectunnel/

FROM ${BASE_IMAGE}
# A new volume mounted on the home folder takes its owner, so the user can write a key there.
RUN groupadd --gid 65532 fectunnel \
    && useradd --uid 65532 --gid 65532 --key UID_MAX=65532 --no-log-init \
        --home-dir /var/lib/fectunnel fectunnel \
    && install -d -o fectunnel -g fectunnel /var/lib/fectunnel
COPY --from=build /opt/fectunnel /opt/fectunnel
ENV PATH=/opt/fectunnel/bin:$PATH
WORKDIR /var/lib/fectunnel
USER 65532:65532
HEALTHCHECK --interval=10s --timeout=10s --start-period=30s \
    CMD ["python", "/opt/fectunnel/healthcheck.py"]
ENTRYPOINT ["fectunnel"]
CMD ["--help"]
