# tenantrpc with MongoDB and Redis. Neither store has a password, so neither publishes a port.
#   docker compose up -d
#   docker compose exec tenantrpc tenantrpc orgs create "My organization"
services:
  tenantrpc:
    build: .
    ports: ["127.0.0.1:8080:8080"]
    environment:
      TENANTRPC_MONGO_URL: mongodb://mongodb:27017/tenantrpc?replicaSet=rs0
      TENANTRPC_REDIS_URL: redis://redis:6379/0
      TENANTRPC_WORKERS: "2"
    depends_on:
      mongodb: { condition: service_healthy }
      redis: { condition: service_healthy }
    stop_grace_period: 45s
    restart: unless-stopped

  mongodb:
    image: mongo:7.0
    command: ["--replSet", "rs0", "--bind_ip_all"]
    volumes: ["mongodb:/data/db"]
    healthcheck:
      # The first check also makes the one-member replica set.
      test:
        - CMD
        - mongosh
        - --quiet
        - --eval
        - >-
          if (!db.hello().setName) rs.initiate({_id: "rs0", members: [{_id: 0, host: "mongodb:27017"}]});
          quit(db.hello().isWritablePrimary ? 0 : 1)
      interval: 5s
      retries: 24
    restart: unless-stopped

  redis:
    image: redis:7.2
    command: ["redis-server", "--appendonly", "yes"]
    volumes: ["redis:/data"]
    healthcheck:
      test: ["CMD", "redis-cli", "ping"]
      interval: 5s
    restart: unless-stopped

volumes:
  mongodb:
  redis:
