# The identity of every Ray pod. For S3 access by role, bind a role to it; on EKS, as below.
apiVersion: v1
kind: ServiceAccount
metadata:
  name: sarforge
  # annotations:
  #   eks.amazonaws.com/role-arn: arn:aws:iam::ACCOUNT:role/sarforge
