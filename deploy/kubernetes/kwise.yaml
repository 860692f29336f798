# Three stateless replicas in front of the headless Service "web". Create the
# Secret first, and set the image:
#
#   kubectl create secret generic kwise \
#     --from-literal=secret="$(openssl rand -hex 32)" \
#     --from-literal=admin-token="$(openssl rand -hex 32)"
apiVersion: v1
kind: ConfigMap
metadata:
  name: kwise
  labels: {app.kubernetes.io/name: kwise}
data:
  kwise.yaml: |
    version: 1
    listen: ":8080"
    admin:
      listen: ":9090"
    log:
      format: json
    shutdown:
      delay: 5s       # for the Service to stop sending new connections
      deadline: 30s
    pools:
      web:
        discovery:
          name: web.${POD_NAMESPACE}.svc.cluster.local
          port: 8080
        key: [header:X-Key, ip]
        health:
          probe: tcp
        reseed:
          every: 24h
          rollover: 10m
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: kwise
  labels: {app.kubernetes.io/name: kwise}
spec:
  replicas: 3
  selector:
    matchLabels: {app.kubernetes.io/name: kwise}
  strategy:
    rollingUpdate: {maxSurge: 1, maxUnavailable: 0}
  template:
    metadata:
      labels: {app.kubernetes.io/name: kwise}
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "9090"
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      # Above shutdown.delay plus shutdown.deadline.
      terminationGracePeriodSeconds: 45
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: kwise}
      containers:
        - name: kwise
          # Build deploy/Dockerfile, and push it where the cluster can pull it.
          image: registry.example.com/kwise:1.0.0
          args: [run, --config, /etc/kwise/kwise.yaml]
          env:
            - name: KWISE_SECRET
              valueFrom:
                secretKeyRef: {name: kwise, key: secret}
            - name: KWISE_ADMIN_TOKEN
              valueFrom:
                secretKeyRef: {name: kwise, key: admin-token}
            - name: POD_NAMESPACE
              valueFrom:
                fieldRef: {fieldPath: metadata.namespace}
          ports:
            - {name: http, containerPort: 8080}
            - {name: admin, containerPort: 9090}
          readinessProbe:
            httpGet: {path: /readyz, port: admin}
            periodSeconds: 2
            failureThreshold: 2
          livenessProbe:
            httpGet: {path: /healthz, port: admin}
            periodSeconds: 10
            timeoutSeconds: 5
          resources:
            requests: {cpu: 250m, memory: 128Mi}
            limits: {memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - {name: config, mountPath: /etc/kwise, readOnly: true}
      volumes:
        - name: config
          configMap: {name: kwise}
---
apiVersion: v1
kind: Service
metadata:
  name: kwise
  labels: {app.kubernetes.io/name: kwise}
spec:
  selector: {app.kubernetes.io/name: kwise}
  ports:
    - {name: http, port: 80, targetPort: http}
---
# Headless, because each replica has statistics of its own.
apiVersion: v1
kind: Service
metadata:
  name: kwise-admin
  labels: {app.kubernetes.io/name: kwise}
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {app.kubernetes.io/name: kwise}
  ports:
    - {name: admin, port: 9090, targetPort: admin}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: kwise
  labels: {app.kubernetes.io/name: kwise}
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {app.kubernetes.io/name: kwise}
