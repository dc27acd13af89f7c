# Which component may call which. Whatever no policy allows is denied, in both directions.
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: deny-all
spec:
  podSelector: {}
  policyTypes: [Ingress, Egress]
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: edge
spec:
  podSelector:
    matchLabels: { app.kubernetes.io/name: edge }
  policyTypes: [Egress]
  egress:
    - ports: [{ port: 7401 }]
      to:
        - podSelector: { matchLabels: { app.kubernetes.io/name: registry } }
    - ports: [{ port: 7402 }]
      to:
        - podSelector: { matchLabels: { app.kubernetes.io/name: transactions } }
    - ports: [{ port: 7403 }]
      to:
        - podSelector: { matchLabels: { app.kubernetes.io/name: issuer } }
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: admin-ui
spec:
  podSelector:
    matchLabels: { app.kubernetes.io/name: admin-ui }
  policyTypes: [Egress]
  egress:
    - ports: [{ port: 7401 }]
      to:
        - podSelector: { matchLabels: { app.kubernetes.io/name: registry } }
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: registry
spec:
  podSelector:
    matchLabels: { app.kubernetes.io/name: registry }
  policyTypes: [Ingress, Egress]
  ingress:
    - ports: [{ port: 7401 }]
      from:
        - podSelector: { matchLabels: { app.kubernetes.io/name: edge } }
        - podSelector: { matchLabels: { app.kubernetes.io/name: admin-ui } }
        - podSelector: { matchLabels: { app.kubernetes.io/name: issuer } }
  egress:
    - ports: [{ port: 7402 }]
      to:
        - podSelector: { matchLabels: { app.kubernetes.io/name: transactions } }
    - ports: [{ port: 7403 }]
      to:
        - podSelector: { matchLabels: { app.kubernetes.io/name: issuer } }
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: transactions
spec:
  podSelector:
    matchLabels: { app.kubernetes.io/name: transactions }
  policyTypes: [Ingress]
  ingress:
    - ports: [{ port: 7402 }]
      from:
        - podSelector: { matchLabels: { app.kubernetes.io/name: edge } }
        - podSelector: { matchLabels: { app.kubernetes.io/name: registry } }
        - podSelector: { matchLabels: { app.kubernetes.io/name: issuer } }
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: issuer
spec:
  podSelector:
    matchLabels: { app.kubernetes.io/name: issuer }
  policyTypes: [Ingress, Egress]
  ingress:
    - ports: [{ port: 7403 }]
      from:
        - podSelector: { matchLabels: { app.kubernetes.io/name: edge } }
        - podSelector: { matchLabels: { app.kubernetes.io/name: registry } }
  egress:
    - ports: [{ port: 7401 }]
      to:
        - podSelector: { matchLabels: { app.kubernetes.io/name: registry } }
    - ports: [{ port: 7402 }]
      to:
        - podSelector: { matchLabels: { app.kubernetes.io/name: transactions } }
