# What crosses the namespace's border. Put your own addresses and namespaces here.
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: public
spec:
  podSelector:
    matchLabels: { app.kubernetes.io/name: edge }
  policyTypes: [Ingress]
  ingress:
    - ports: [{ port: 8443 }]
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: staff
spec:
  podSelector:
    matchLabels: { app.kubernetes.io/name: admin-ui }
  policyTypes: [Ingress]
  ingress:
    - ports: [{ port: 8444 }]
      from: [{ ipBlock: { cidr: 192.0.2.41/32 } }]
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: myproxy
spec:
  podSelector:
    matchLabels: { app.kubernetes.io/name: issuer }
  policyTypes: [Egress]
  egress:
    - ports: [{ port: 7512 }]
      to: [{ ipBlock: { cidr: 192.0.2.31/32 } }]
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: directory
spec:
  podSelector:
    matchLabels: { app.kubernetes.io/name: issuer }
  policyTypes: [Egress]
  egress:
    - ports: [{ port: 389 }, { port: 636 }]
      to: [{ ipBlock: { cidr: 192.0.2.35/32 } }]
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: radius
spec:
  podSelector:
    matchLabels: { app.kubernetes.io/name: issuer }
  policyTypes: [Egress]
  egress:
    - ports: [{ port: 1812, protocol: UDP }]
      to: [{ ipBlock: { cidr: 192.0.2.36/32 } }]
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: openid-providers
spec:
  podSelector:
    matchLabels: { app.kubernetes.io/name: issuer }
  policyTypes: [Egress]
  egress:
    # For a provider whose addresses change, give 0.0.0.0/0 with your own networks in `except`.
    - ports: [{ port: 443 }]
      to: [{ ipBlock: { cidr: 192.0.2.34/32 } }]
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: database
spec:
  podSelector:
    matchExpressions:
      - { key: app.kubernetes.io/name, operator: In, values: [registry, transactions] }
  policyTypes: [Egress]
  egress:
    - ports: [{ port: 5432 }]
      to: [{ ipBlock: { cidr: 192.0.2.32/32 } }]
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: mail
spec:
  podSelector:
    matchLabels: { app.kubernetes.io/name: registry }
  policyTypes: [Egress]
  egress:
    - ports: [{ port: 25 }, { port: 465 }, { port: 587 }]
      to: [{ ipBlock: { cidr: 192.0.2.33/32 } }]
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: dns
spec:
  podSelector: {}
  policyTypes: [Egress]
  egress:
    - ports: [{ port: 53, protocol: UDP }, { port: 53 }]
      to:
        - namespaceSelector: { matchLabels: { kubernetes.io/metadata.name: kube-system } }
          podSelector: { matchLabels: { k8s-app: kube-dns } }
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: monitoring
spec:
  podSelector: {}
  policyTypes: [Ingress, Egress]
  ingress:
    - ports: [{ port: 9400 }]
      from:
        - namespaceSelector: { matchLabels: { kubernetes.io/metadata.name: monitoring } }
  egress:
    - ports: [{ port: 4318 }]
      to:
        - namespaceSelector: { matchLabels: { kubernetes.io/metadata.name: monitoring } }
