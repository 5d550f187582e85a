# Two replicas on KServe. They need the image of deploy/Dockerfile, a ReadWriteMany claim `models`
# with a model folder `shop` that user 65532 may write to, and a secret with two tokens that differ:
#   kubectl create secret generic burn-static --from-literal=token="$(openssl rand -hex 32)" \
#       --from-literal=admin-token="$(openssl rand -hex 32)"
apiVersion: serving.kserve.io/v1beta1
kind: InferenceService
metadata:
  name: shop
  annotations:
    # The admin routes write the list of blocked items beside the index.
    storage.kserve.io/readonly: "false"
spec:
  predictor:
    minReplicas: 2
    # Above --timeout, within which the requests under way end.
    terminationGracePeriodSeconds: 45
    containers:
      - name: kserve-container
        image: registry.example.com/burn-static:0.3.0
        args: ["--model", "/mnt/models", "--name", "shop"]
        ports:
          - containerPort: 8080
            protocol: TCP
        env:
          # KServe mounts a claim at /mnt/models, so the replicas see a new index. It copies from
          # other kinds of storage once, at the start.
          - name: STORAGE_URI
            value: pvc://models/shop
          - name: PROTOCOL
            value: v2
          # For queries and metrics.
          - name: BURN_STATIC_TOKEN
            valueFrom:
              secretKeyRef: { name: burn-static, key: token }
          # Without this one, the admin routes are off.
          - name: BURN_STATIC_ADMIN_TOKEN
            valueFrom:
              secretKeyRef: { name: burn-static, key: admin-token }
        readinessProbe:
          httpGet: { path: /v2/health/ready, port: 8080 }
        livenessProbe:
          httpGet: { path: /v2/health/live, port: 8080 }
        # The port opens once the model and the index are loaded.
        startupProbe:
          httpGet: { path: /v2/health/live, port: 8080 }
          periodSeconds: 5
          failureThreshold: 120
        # The server takes its memory budget from this limit, less the model and the index.
        resources:
          requests: { cpu: "2", memory: 2Gi }
          limits: { cpu: "2", memory: 2Gi }
