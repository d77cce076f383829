version: 2.1

orbs:
  browser-tools: circleci/browser-tools@2.1.2

jobs:
  lint:
    docker:
      - image: cimg/python:3.11
    steps:
      - checkout
      - run: make lint

  test:
    docker:
      - image: cimg/python:3.11-browsers
    steps:
      - checkout
      - run: sudo apt-get update && sudo apt-get install --yes --no-install-recommends mrtrix3
      - browser-tools/install_chrome
      - run: make test
      - run: make test-slow
      - run: make test-cpus

  image:
    machine:
      image: ubuntu-2404:current
    steps:
      - checkout
      - run: make image
      - run: make image-demo
      - store_artifacts:
          path: demo-output/out/group.html
      - run: docker save --output image.tar bids_mcm
      - persist_to_workspace:
          root: .
          paths: [image.tar]

  # Needs DOCKER_REPOSITORY, DOCKER_USER and DOCKER_TOKEN in the project's settings.
  publish:
    machine:
      image: ubuntu-2404:current
    steps:
      - checkout
      - attach_workspace:
          at: .
      - run: docker load --input image.tar
      - run: printenv DOCKER_TOKEN | docker login --username "$DOCKER_USER" --password-stdin
      - run: make publish TAG="$CIRCLE_TAG" REPOSITORY="$DOCKER_REPOSITORY"

workflows:
  build:
    jobs:
      - lint:
          filters: &also-tags
            tags:
              only: /^v.*/
      - test:
          filters: *also-tags
      - image:
          filters: *also-tags
      - publish:
          requires: [lint, test, image]
          filters:
            tags:
              only: /^v.*/
            branches:
              ignore: /.*/
