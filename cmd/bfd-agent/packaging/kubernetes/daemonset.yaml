apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: bfd-agent
  namespace: bfd-agent
spec:
  selector:
    matchLabels: {app.kubernetes.io/name: bfd-agent}
  updateStrategy:
    type: RollingUpdate
    # A node has one agent, so the old pod ends before the new one starts.
    rollingUpdate: {maxSurge: 0, maxUnavailable: 1}
  template:
    metadata:
      labels: {app.kubernetes.io/name: bfd-agent}
    spec:
      hostNetwork: true
      automountServiceAccountToken: false
      priorityClassName: system-node-critical
      nodeSelector: {kubernetes.io/os: linux}
      tolerations:
        - operator: Exists
      # The image's stop signal is SIGUSR2, which leaves the sessions to the next pod.
      terminationGracePeriodSeconds: 10
      containers:
        - name: bfd-agent
          image: bfd-agent
          imagePullPolicy: IfNotPresent
          args: [--watch-config, --gnmi-listen=]
          securityContext:
            runAsUser: 0
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
              # To attach programs and set routes, to send, and to load programs and find the last pod's.
              add: [NET_ADMIN, NET_RAW, SYS_ADMIN]
          resources:
            requests: {cpu: 100m, memory: 64Mi}
          # Neither probe fails because a peer is Down. This one asks only whether the agent answers.
          livenessProbe:
            exec:
              command: [/usr/bin/bfdctl, show, backends]
            initialDelaySeconds: 10
            periodSeconds: 30
            timeoutSeconds: 15
          # An agent that cannot do its job halts a rollout.
          readinessProbe:
            exec:
              command: [/usr/bin/bfdctl, status]
            periodSeconds: 10
            timeoutSeconds: 15
          volumeMounts:
            # The whole directory: a subPath would never see a change.
            - {name: config, mountPath: /etc/bfd-agent, readOnly: true}
            - {name: state, mountPath: /var/lib/bfd-agent}
            - {name: socket, mountPath: /run/bfd-agent}
      volumes:
        - name: config
          configMap: {name: bfd-agent}
        - name: state
          hostPath: {path: /var/lib/bfd-agent, type: DirectoryOrCreate}
        - name: socket
          hostPath: {path: /run/bfd-agent, type: DirectoryOrCreate}
