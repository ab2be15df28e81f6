# A local trial: plain http, Keycloak in development mode, and a sample user. See docs/deployment.md.
name: coatcheck
services:
  gateway:
    build: ../..
    ports: ["127.0.0.1:8080:8080"]
    environment:
      OIDC_CLIENT_SECRET: ${OIDC_CLIENT_SECRET:?set it in .env}
      SESSION_KEY: ${SESSION_KEY:?set it in .env}
    volumes:
      - ./coatcheck.yaml:/app/coatcheck.yaml:ro
      - ./app:/app/app:ro
    read_only: true
    cap_drop: [ALL]
    # Longer than twice shutdown.deadline.
    stop_grace_period: 45s
    # The order is a courtesy: the gateway starts without either, and keeps trying.
    depends_on: [redis, keycloak]

  redis:
    image: redis:8
    command: [redis-server, --appendonly, "yes", --maxmemory-policy, noeviction]
    volumes: ["sessions:/data"]

  keycloak:
    image: keycloak/keycloak:26.7.3
    command: [start-dev, --import-realm]
    ports: ["127.0.0.1:8081:8080"]
    environment:
      # Its name in tokens, by whichever address it is reached.
      KC_HOSTNAME: http://localhost:8081
      KC_BOOTSTRAP_ADMIN_USERNAME: admin
      KC_BOOTSTRAP_ADMIN_PASSWORD: ${KEYCLOAK_PASSWORD:?set it in .env}
      OIDC_CLIENT_SECRET: ${OIDC_CLIENT_SECRET:?set it in .env}
    volumes:
      - ./shop-realm.json:/opt/keycloak/data/import/shop-realm.json:ro

volumes:
  sessions:
