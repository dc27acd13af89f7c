apiVersion: apps/v1
kind: Deployment
metadata:
  name: admin-ui
spec:
  selector:
    matchLabels: { app.kubernetes.io/name: admin-ui }
  template:
    metadata:
      labels: { app.kubernetes.io/name: admin-ui }
    spec:
      containers:
        - name: gatepass
          args: [serve, admin-ui]
          env:
            - { name: GATEPASS_ADMIN_UI__LISTEN, value: "0.0.0.0:8444" }
          ports:
            - { name: https, containerPort: 8444 }
      volumes:
        - name: config
          secret: { secretName: admin-ui, defaultMode: 288 } # 0440
---
apiVersion: v1
kind: Service
metadata:
  name: admin-ui
spec:
  # Reached by `kubectl port-forward`, or by a proxy that network-outside.yaml admits.
  type: ClusterIP
  selector: { app.kubernetes.io/name: admin-ui }
  ports:
    - { name: https, port: 8444, targetPort: https }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: admin-ui
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: { app.kubernetes.io/name: admin-ui }
