"""What every log tool shares: model skeletons, names and progress bars."""
