# Both images need the same Python, 3.11 or later, at the same path. The first needs a C compiler,
# unless it is Alpine.
ARG BUILD_IMAGE=python:3.13-bookworm
ARG BASE_IMAGE=python:3.13-slim-bookworm

FROM ${BUILD_IMAGE} AS build
# WHEELS=wheels installs from that folder of the checkout, with no network.
ARG WHEELS=
ENV PATH=/opt/fectunnel/bin:$PATH \
    PIP_NO_CACHE_DIR=1 \
    PIP_DISABLE_PIP_VERSION_CHECK=1
RUN if ! command -v cc && command -v apk; then apk add --no-cache gcc musl-dev; fi
WORKDIR /source
COPY . .
RUN python3 -m venv /opt/fectunnel \
    && pip install ${WHEELS:+--no-index --find-links "$WHEELS"} . \
    && cp deploy/healthcheck.py /opt/fectunnel/

FROM build AS full-files
RUN pip uninstall --yes pip

FROM build AS slim-files
RUN pip uninstall --yes galois numba llvmlite numpy pip

FROM ${BASE_IMAGE} AS base
# A new volume mounted on the home folder takes its owner, so the user can write a key there.
# Alpine has no useradd.
RUN echo 'fectunnel:x:65532:' >> /etc/group \
    && echo 'fectunnel:x:65532:65532::/var/lib/fectunnel:/bin/sh' >> /etc/passwd \
    && install -d -o fectunnel -g fectunnel /var/lib/fectunnel
ENV PATH=/opt/fectunnel/bin:$PATH
WORKDIR /var/lib/fectunnel
USER 65532:65532
HEALTHCHECK --interval=10s --timeout=10s --start-period=30s \
    CMD ["python", "/opt/fectunnel/healthcheck.py"]
ENTRYPOINT ["fectunnel"]
CMD ["--help"]

# Enough for send, recv, keygen and check.
FROM base AS slim
COPY --from=slim-files /opt/fectunnel /opt/fectunnel

FROM base AS full
COPY --from=full-files /opt/fectunnel /opt/fectunnel
