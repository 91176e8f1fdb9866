!> X and the gain at each time of a finite horizon, in the caller's units. Each run overwrites those
!> of the run before, and measures how far it is from them.
module flow_results
   use dense_dp, only: all_finite, frobenius
   use kinds, only: dp
   use rescaling, only: diagonal_scaling, unscale_gain, unscale_solution
   use vocabulary, only: overflow
   implicit none
   private
   public :: begin_run, keep

   !> The places of X and of the gain in a pair.
   integer, parameter, public :: of_x = 1, of_gain = 2
   !> Below this, a norm has lost digits to underflow.
   real(dp), parameter, public :: least_norm = tiny(1.0_dp)/epsilon(1.0_dp)

   type, public :: results_by_time
      !> The times to go, ascending. X has a matrix for each, and K' may lack the last.
      real(dp), allocatable :: times(:)
      real(dp), pointer :: x(:, :, :), kt(:, :, :)
      !> The order of X without its border of affine terms, and with it. A large border must not
      !> hide an error in the rest, so both are compared.
      integer :: orders(2)
      !> For each order, the norms below which X and the gain are zero but for rounding.
      real(dp) :: negligible(2, 2) = least_norm
      !> How many X and gains this run has stored, and how many the run before.
      integer :: stored(2) = 0, stored_before(2) = 0
      !> The largest relative distances of an X and of a gain from those of the run before.
      real(dp) :: distance(2) = 0
   end type results_by_time

contains

   subroutine begin_run(results)
      type(results_by_time), intent(inout) :: results
      ! A gain this far below the largest counts as zero.
      real(dp), parameter :: share = 1e-20_dp
      integer :: i, j

      results%stored_before = results%stored
      results%stored = 0
      results%distance = 0
      results%negligible(:, of_gain) = least_norm
      do i = 1, results%stored_before(of_gain)
         results%negligible(:, of_gain) = max(results%negligible(:, of_gain), &
            [(share*frobenius(results%kt(:results%orders(j), :, i)), j=1, 2)])
      end do
   end subroutine begin_run

   !> Stores the scaled X or K' of the next time, as `part` says. The `status` changes only if that
   !> overflows.
   subroutine keep(results, part, scaled, scaling, status)
      type(results_by_time), intent(inout) :: results
      integer, intent(in) :: part
      real(dp), intent(in) :: scaled(:, :)
      type(diagonal_scaling), intent(in) :: scaling
      integer, intent(inout) :: status
      real(dp), allocatable :: new(:, :)
      real(dp), pointer :: old(:, :)
      real(dp) :: distance
      integer :: j

      new = scaled
      if (part == of_x) call unscale_solution(new, scaling)
      if (part == of_gain) call unscale_gain(new, scaling)
      if (.not. all_finite(new)) then
         status = overflow
         return
      end if
      results%stored(part) = results%stored(part) + 1
      if (part == of_x) old => results%x(:, :, results%stored(part))
      if (part == of_gain) old => results%kt(:, :, results%stored(part))
      do j = 1, 2
         associate (n => results%orders(j), m => merge(results%orders(j), size(new, 2), &
                                                       part == of_x))
            distance = 1
            if (results%stored(part) <= results%stored_before(part)) distance = &
               frobenius(new(:n, :m) - old(:n, :m))/max(frobenius(new(:n, :m)), &
                                                        results%negligible(j, part))
         end associate
         ! The run before may have left NaN.
         results%distance(part) = max(results%distance(part), merge(distance, 1.0_dp, distance < 1))
      end do
      old = new
   end subroutine keep
end module flow_results
