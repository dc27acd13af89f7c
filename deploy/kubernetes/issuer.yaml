apiVersion: apps/v1
kind: Deployment
metadata:
  name: issuer
spec:
  selector:
    matchLabels: { app.kubernetes.io/name: issuer }
  template:
    metadata:
      labels: { app.kubernetes.io/name: issuer }
    spec:
      containers:
        - name: gatepass
          args: [serve, issuer]
          env:
            - { name: GATEPASS_ISSUER__LISTEN, value: "0.0.0.0:7403" }
            # For the ledger's newest checkpoint.
            - { name: STATE_DIRECTORY, value: /var/lib/gatepass }
          ports:
            - { name: grpc, containerPort: 7403 }
          volumeMounts:
            - { name: trust, mountPath: /etc/grid-security/certificates, readOnly: true }
            - { name: state, mountPath: /var/lib/gatepass }
      volumes:
        - name: config
          secret: { secretName: issuer, defaultMode: 288 } # 0440
        - name: trust
          configMap: { name: myproxy-trust, optional: true }
        - name: state
          emptyDir: { sizeLimit: 1Mi }
---
apiVersion: v1
kind: Service
metadata:
  name: issuer
spec:
  # Callers resolve every replica, and judge its health themselves.
  clusterIP: None
  publishNotReadyAddresses: true
  selector: { app.kubernetes.io/name: issuer }
  ports:
    - { name: grpc, port: 7403, targetPort: grpc }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: issuer
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: { app.kubernetes.io/name: issuer }
