# Put in your image, URLs and ingress range. It needs the Secret "coatcheck": see docs/deployment.md.
apiVersion: v1
kind: ConfigMap
metadata:
  name: coatcheck
data:
  coatcheck.yaml: |
    publicUrl: https://shop.example.com
    trustedProxies: 10.0.0.0/8
    providers:
      main:
        issuer: https://id.example.com/realms/shop
        clientId: shop
        clientSecret: ${file:/run/secrets/coatcheck/client-secret}
    session:
      store: ${file:/run/secrets/coatcheck/redis-url}
      keys: ${file:/run/secrets/coatcheck/session-key}
    admin:
      listen: 0.0.0.0:9090
    shutdown:
      # Until the ingress has heard that this pod is leaving.
      delay: 5s
    routes:
      - path: /api
        api: http://orders:3000
      - path: /
        app: http://web:3000
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: coatcheck
spec:
  replicas: 2
  selector:
    matchLabels: { app: coatcheck }
  template:
    metadata:
      labels: { app: coatcheck }
    spec:
      automountServiceAccountToken: false
      # Longer than shutdown.delay and twice shutdown.deadline.
      terminationGracePeriodSeconds: 50
      containers:
        - name: coatcheck
          image: coatcheck:0.1.0
          env:
            - { name: COATCHECK_CONFIG, value: /etc/coatcheck/coatcheck.yaml }
          ports:
            - { name: http, containerPort: 8080 }
            - { name: admin, containerPort: 9090 }
          readinessProbe:
            httpGet: { path: /bff/readyz, port: http }
            periodSeconds: 5
            timeoutSeconds: 3
          livenessProbe:
            httpGet: { path: /bff/healthz, port: http }
            timeoutSeconds: 3
          resources:
            requests: { cpu: 250m, memory: 256Mi }
          securityContext:
            runAsNonRoot: true
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }
            seccompProfile: { type: RuntimeDefault }
          volumeMounts:
            - { name: config, mountPath: /etc/coatcheck, readOnly: true }
            - { name: secrets, mountPath: /run/secrets/coatcheck, readOnly: true }
      volumes:
        - { name: config, configMap: { name: coatcheck } }
        - { name: secrets, secret: { secretName: coatcheck } }
---
apiVersion: v1
kind: Service
metadata:
  name: coatcheck
spec:
  selector: { app: coatcheck }
  ports:
    - { name: http, port: 80, targetPort: http }
