# The lab's source and sink. Any Debian image with Python 3.11 or later will do.
ARG FFMPEG_IMAGE=python:3.13-slim-bookworm
FROM ${FFMPEG_IMAGE}
ARG MORE_PACKAGES=
RUN dpkg --status ffmpeg ${MORE_PACKAGES} >/dev/null 2>&1 || { \
        apt-get update \
        && apt-get install --yes --no-install-recommends ffmpeg ${MORE_PACKAGES} \
        && rm -r /var/lib/apt/lists; \
    }
WORKDIR /lab
COPY *.py ./
USER 65532:65532
ENTRYPOINT ["python3", "-u"]
