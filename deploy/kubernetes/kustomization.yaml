apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: gatepass

resources:
  - namespace.yaml
  - edge.yaml
  - admin-ui.yaml
  - registry.yaml
  - transactions.yaml
  - issuer.yaml
  - network-inside.yaml
  - network-outside.yaml

patches:
  - path: every-deployment.yaml
    target: { kind: Deployment }

images:
  - name: gatepass
    newName: images.example.org/gatepass
    newTag: 0.1.0
