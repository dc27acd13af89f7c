apiVersion: apps/v1
kind: Deployment
metadata:
  name: edge
spec:
  selector:
    matchLabels: { app.kubernetes.io/name: edge }
  template:
    metadata:
      labels: { app.kubernetes.io/name: edge }
    spec:
      containers:
        - name: gatepass
          args: [serve, edge]
          env:
            - { name: GATEPASS_EDGE__LISTEN, value: "0.0.0.0:8443" }
          ports:
            - { name: https, containerPort: 8443 }
      volumes:
        - name: config
          secret: { secretName: edge, defaultMode: 288 } # 0440
---
apiVersion: v1
kind: Service
metadata:
  name: edge
spec:
  type: LoadBalancer
  # Keeps the client's address, by which failed sign-ins are counted.
  externalTrafficPolicy: Local
  selector: { app.kubernetes.io/name: edge }
  ports:
    - { name: https, port: 443, targetPort: https }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: edge
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: { app.kubernetes.io/name: edge }
