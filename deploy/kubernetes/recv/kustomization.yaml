apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - deployment.yaml
  - service.yaml
images:
  - name: fectunnel
    newName: fectunnel # where you pushed the image
    newTag: latest
secretGenerator:
  # Put the key in the file `key` beside this one. Git ignores it.
  - name: fectunnel-recv-key
    files:
      - key
