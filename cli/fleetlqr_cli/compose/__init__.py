"""What each service of docker-compose.yml does before it becomes a fleetlqr command."""
