FROM python:3.13-slim-bookworm

# The embedded mongod links against libcurl.
RUN apt-get update && apt-get install -y --no-install-recommends libcurl4 && rm -rf /var/lib/apt/lists/*

COPY requirements.txt /src/
RUN pip install --no-cache-dir -r /src/requirements.txt
COPY . /src
RUN pip install --no-cache-dir --no-deps /src && rm -rf /src

RUN useradd --system --create-home tenantrpc && install -d -o tenantrpc /data
USER tenantrpc
WORKDIR /home/tenantrpc
ENV TENANTRPC_HOST=0.0.0.0 TENANTRPC_DATA_DIR=/data
VOLUME /data
EXPOSE 8080
HEALTHCHECK CMD ["python", "-c", "import urllib.request as r; r.urlopen('http://127.0.0.1:8080/readyz', timeout=5)"]
ENTRYPOINT ["tenantrpc"]
CMD ["serve"]
