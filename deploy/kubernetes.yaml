# Two replicas of a recommender, and a job that retrains it every night. They share a volume:
#   index.bsi       your catalogue, from `build` and `update`; its blocked items lie beside it
#   purchases.csv   your whole log, to which you append whole lines
#   models/NAME/    the trained folders
#   current         a link to the one that is served
#
# Build the image of deploy/Dockerfile, and then:
#   kubectl create secret generic burn-static --from-literal=token="$(openssl rand -hex 32)" \
#       --from-literal=admin-token="$(openssl rand -hex 32)"
#   kubectl apply -f deploy/kubernetes.yaml
# Put the first two files on the volume. User 65532 must be able to write to its top folder.
# The replicas exit and restart until there is a model, so train the first one at once:
#   kubectl create job --from=cronjob/shop-retrain shop-first-model
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: shop
spec:
  # Add a storageClassName that has symbolic links and working file locks, as NFS 4 does.
  accessModes: [ReadWriteMany]
  resources:
    requests: { storage: 10Gi }
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: shop
spec:
  replicas: 2
  selector:
    matchLabels: { app: shop }
  template:
    metadata:
      labels: { app: shop }
    spec:
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: { type: RuntimeDefault }
      # Above preStop plus --timeout, within which the requests under way end.
      terminationGracePeriodSeconds: 45
      containers:
        - name: serve
          image: registry.example.com/burn-static:0.3.0
          workingDir: /mnt/shop
          # The index is outside the model's folder, so blocks, stock and new products outlive a model.
          args: ["--model", "current", "--index", "index.bsi", "--name", "shop"]
          ports:
            - { name: http, containerPort: 8080 }
          env:
            - name: BURN_STATIC_TOKEN
              valueFrom:
                secretKeyRef: { name: burn-static, key: token }
            - name: BURN_STATIC_ADMIN_TOKEN
              valueFrom:
                secretKeyRef: { name: burn-static, key: admin-token }
          readinessProbe:
            httpGet: { path: /v2/health/ready, port: http }
          livenessProbe:
            httpGet: { path: /v2/health/live, port: http }
          # The port opens once the model and the index are loaded.
          startupProbe:
            httpGet: { path: /v2/health/live, port: http }
            periodSeconds: 5
            failureThreshold: 120
          # SIGTERM closes the port, so first let the Service stop sending to it.
          lifecycle:
            preStop:
              exec: { command: [sleep, "5"] }
          # The server takes its memory budget from this limit. Leave room for two models in a swap.
          resources:
            requests: { cpu: "2", memory: 2Gi }
            limits: { cpu: "2", memory: 2Gi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          # Not read-only: the admin routes write the list of blocked items.
          volumeMounts:
            - { name: shop, mountPath: /mnt/shop }
      volumes:
        - name: shop
          persistentVolumeClaim: { claimName: shop }
---
apiVersion: v1
kind: Service
metadata:
  name: shop
spec:
  selector: { app: shop }
  ports:
    - { name: http, port: 80, targetPort: http }
---
apiVersion: batch/v1
kind: CronJob
metadata:
  name: shop-retrain
spec:
  schedule: "0 3 * * *"
  timeZone: Etc/UTC
  concurrencyPolicy: Forbid
  jobTemplate:
    spec:
      backoffLimit: 2
      # Under Forbid, a run that hangs would keep all later ones from starting.
      activeDeadlineSeconds: 21600
      template:
        metadata:
          labels: { app: shop-retrain }
        spec:
          restartPolicy: Never
          automountServiceAccountToken: false
          securityContext:
            runAsNonRoot: true
            runAsUser: 65532
            runAsGroup: 65532
            fsGroup: 65532
            fsGroupChangePolicy: OnRootMismatch
            seccompProfile: { type: RuntimeDefault }
          containers:
            - name: retrain
              image: registry.example.com/burn-static:0.3.0
              workingDir: /mnt/shop
              env:
                # Without this, a model never learns each user's last two purchases. Later runs
                # inherit it, as they do --width and --history.
                - { name: FIRST_RUN_FLAGS, value: --fit-on all }
                # So many earlier models stay, to roll back to.
                - { name: KEEP, value: "5" }
              command: [sh, -euc]
              args:
                - |
                  name=$(date -u +%Y-%m-%dT%H%M%S.%3NZ)
                  work=models/.unfinished-$name
                  # A killed run leaves its folder, which cannot be resumed once the log has grown.
                  rm -rf models/.unfinished-* || true
                  mkdir -p "$work"
                  trap 'rm -rf "$work"' EXIT

                  # The shop may be in the middle of a line, so copy only the whole ones.
                  lines=$(wc -l < purchases.csv)
                  head -n "$lines" purchases.csv > "$work/purchases.csv"
                  sum=$(sha256sum < "$work/purchases.csv")

                  served=$(readlink current || true)
                  flags=$FIRST_RUN_FLAGS
                  if [ -e current ]; then
                    flags="--from current"
                    # `train` would learn the same days again, and that would undo a rollback.
                    if [ -e models/.last-log ] && [ "$sum" = "$(cat models/.last-log)" ]; then
                      echo "no new purchases: current stays at $served"
                      exit
                    fi
                  fi

                  # Prune first: the replicas need the served folder until they have switched.
                  # Folders that you named yourself stay.
                  for old in $(printf '%s\n' models/????-??-??T*Z | head -n "-$KEEP"); do
                    [ "$old" -ef current ] || rm -rf "$old" || true
                  done

                  burn-static train $flags --catalog index.bsi \
                    --interactions "$work/purchases.csv" -o "$work/model"

                  # A rollback during the run wins. A retry goes on from the model that it chose.
                  if [ "$served" != "$(readlink current)" ]; then
                    echo "current was moved during the run, so the new model is dropped" >&2
                    exit 1
                  fi
                  mv -T "$work/model" "models/$name"
                  # One rename replaces the link, so a replica never finds it missing.
                  ln -s "models/$name" "$work/current"
                  mv -T "$work/current" current
                  echo "$sum" > models/.last-log
                  echo "current points at models/$name"
              resources:
                requests: { cpu: "2", memory: 4Gi }
                limits: { cpu: "2", memory: 4Gi }
              securityContext:
                allowPrivilegeEscalation: false
                readOnlyRootFilesystem: true
                capabilities: { drop: [ALL] }
              volumeMounts:
                - { name: shop, mountPath: /mnt/shop }
          volumes:
            - name: shop
              persistentVolumeClaim: { claimName: shop }
