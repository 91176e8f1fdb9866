!> The data of a horizon or a period, in the order in which the Riccati recursion takes them.
module stage_lists
   use balancing, only: balance_problem
   use dense_dp, only: symmetrize
   use kinds, only: dp
   use packed_rows, only: place
   use problems, only: riccati_problem
   use requests, only: copies, request
   use rescaling, only: diagonal_scaling, rescale
   use vocabulary, only: cyclic_lyapunov_equation, trajectory_equation
   implicit none
   private
   public :: unpack_stages, take_steps, complete_weights, problem_at, stages_of
   public :: balance_stages, scale_stages, largest_entries, peaks

   !> The data of each step, along the last axis, whose length is one if they do not vary. A and B
   !> have limbs, since E may have been eliminated. S = 0 is not allocated.
   type, public :: stage_data
      integer :: period = 1
      real(dp), allocatable :: a(:, :, :, :), b(:, :, :, :), q(:, :, :), r(:, :, :), s(:, :, :)
      !> The one terminal weight of a horizon. A period has none.
      real(dp), allocatable :: terminal(:, :, :)
      !> The last so many states stand for affine terms. The others do not depend on them.
      integer :: border = 0
   end type stage_data

contains

   !> The data are packed in forward time. A Riccati recursion runs backward. That of a covariance
   !> runs forward, on the transposed A.
   !>
   !> With a last state that stays as it is, the drift c and the linear costs q and r of `tvlqr` are
   !> ordinary terms, and X has the whole cost to go.
   subroutine unpack_stages(packed, options, stages)
      real(dp), intent(in), contiguous :: packed(:)
      type(request), intent(in) :: options
      type(stage_data), intent(out) :: stages
      real(dp), allocatable :: linear_r(:, :, :)
      integer(place) :: at
      integer :: k

      at = 0
      stages%period = options%steps
      if (options%is_affine) stages%border = merge(2, 1, options%embedded)
      associate (n => options%n, m => options%m, whole => options%n + stages%border)
         allocate (stages%a(whole, whole, 1, max(copies(options, 1), copies(options, 7))), &
                   stages%q(whole, whole, max(copies(options, 3), copies(options, 8))), &
                   stages%s(whole, m, max(copies(options, 5), copies(options, 9))), &
                   stages%b(whole, m, 1, copies(options, 2)), stages%r(m, m, copies(options, 4)), &
                   source=0.0_dp)
         call take_slot(1, stages%a(:n, :n, 1, :))
         call take_slot(2, stages%b(:n, :, 1, :))
         call take_slot(3, stages%q(:n, :n, :))
         call take_slot(4, stages%r)
         if (options%has_s) call take_slot(5, stages%s(:n, :, :))
         if (options%equation == trajectory_equation) then
            allocate (stages%terminal(whole, whole, 1), &
                      linear_r(m, stages%border, size(stages%s, 3)), source=0.0_dp)
            call take_slot(6, stages%terminal(:n, :n, :))
            call take_slot(7, stages%a(:n, n + 1:, 1, :))
            call take_slot(8, stages%q(:n, n + 1:, :))
            call take_slot(9, linear_r)
            call take_slot(10, stages%terminal(:n, n + 1:, :))
            do k = 1, stages%border
               stages%s(n + k, :, :) = linear_r(:, k, :)
               if (options%degree == 0) stages%a(n + k, n + k, 1, :) = 1
            end do
            call complete_weights(stages%terminal, n)
         end if
         call complete_weights(stages%q, n)
         call complete_weights(stages%r, m)
      end associate
      if (all(stages%s == 0)) deallocate (stages%s)
      if (options%equation == cyclic_lyapunov_equation) then
         stages%a = reshape(stages%a, shape(stages%a), order=[2, 1, 3, 4])
      end if

   contains

      subroutine take_slot(slot, steps)
         integer, intent(in) :: slot
         real(dp), intent(inout) :: steps(:, :, :)

         if (options%equation == cyclic_lyapunov_equation) then
            call take_steps(packed, at, copies(options, slot), steps)
         else
            call take_steps(packed, at, copies(options, slot), steps(:, :, size(steps, 3):1:-1))
         end if
      end subroutine take_slot
   end subroutine unpack_stages

   !> The next `count` matrices: one for each step, or one for them all.
   subroutine take_steps(packed, at, count, steps)
      real(dp), intent(in), contiguous, target :: packed(:)
      integer(place), intent(inout) :: at
      integer, intent(in) :: count
      real(dp), intent(inout) :: steps(:, :, :)
      real(dp), pointer, contiguous :: given(:, :, :)
      integer :: k

      given(1:size(steps, 2), 1:size(steps, 1), 1:count) => packed(at + 1:)
      do k = 1, size(steps, 3)
         steps(:, :, k) = transpose(given(:, :, min(k, count)))
      end do
      at = at + size(given, kind=place)
   end subroutine take_steps

   !> Makes each [Q S; 0 R], with a Q of order n, the symmetric [Q S; S' R].
   subroutine complete_weights(weights, n)
      real(dp), intent(inout), contiguous :: weights(:, :, :)
      integer, intent(in) :: n
      integer :: k

      do k = 1, size(weights, 3)
         weights(n + 1:, :n, k) = transpose(weights(:n, n + 1:, k))
         call symmetrize(weights(:, :, k))
      end do
   end subroutine complete_weights

   !> Scales all stages alike, as the discrete equation of their `largest_entries` would be.
   subroutine balance_stages(stages, embedded, scaling)
      type(stage_data), intent(inout) :: stages
      logical, intent(in) :: embedded
      type(diagonal_scaling), intent(out) :: scaling
      type(riccati_problem) :: largest

      largest = largest_entries(stages)
      call balance_problem(largest, .true., embedded, scaling)
      scaling%row = [scaling%row, spread(0, 1, stages%border)]
      scaling%column = scaling%row
      call scale_stages(stages, scaling%row, scaling%input)
   end subroutine balance_stages

   !> Takes these powers of two for the units of the states and of the inputs.
   subroutine scale_stages(stages, state, input)
      type(stage_data), intent(inout) :: stages
      integer, intent(in), contiguous :: state(:), input(:)
      integer :: k

      do k = 1, max(stages%period, 1)
         if (k <= size(stages%a, 4)) call rescale(stages%a(:, :, 1, k), -state, state)
         if (k <= size(stages%b, 4)) call rescale(stages%b(:, :, 1, k), -state, input)
         if (k <= size(stages%q, 3)) call rescale(stages%q(:, :, k), state, state)
         if (k <= size(stages%r, 3)) call rescale(stages%r(:, :, k), input, input)
         if (.not. allocated(stages%s)) cycle
         if (k <= size(stages%s, 3)) call rescale(stages%s(:, :, k), state, input)
      end do
      if (allocated(stages%terminal)) call rescale(stages%terminal(:, :, 1), state, state)
   end subroutine scale_stages

   !> The problem whose entries have the largest modulus that they reach, without the border. If
   !> there is no Q, the terminal weight stands for it, since only that tells how large X is.
   type(riccati_problem) function largest_entries(stages) result(largest)
      type(stage_data), intent(in) :: stages
      integer :: n

      n = size(stages%q, 1) - stages%border
      largest = riccati_problem(n, size(stages%r, 1), .true.)
      largest%a = peaks(stages%a(:n, :n, 1, :))
      largest%b = peaks(stages%b(:n, :, 1, :))
      largest%q = peaks(stages%q(:n, :n, :))
      largest%r = peaks(stages%r)
      if (allocated(stages%s)) largest%s = peaks(stages%s(:n, :, :))
      if (allocated(stages%terminal) .and. all(largest%q == 0)) then
         largest%q = stages%terminal(:n, :n, 1)
      end if
   end function largest_entries

   !> With their signs, since the scaling tells a diagonal entry near 1 from one near -1.
   pure function peaks(steps)
      real(dp), intent(in) :: steps(:, :, :)
      real(dp), allocatable :: peaks(:, :)

      ! Without entries, gfortran's maxval loses the number of rows.
      allocate (peaks(size(steps, 1), size(steps, 2)), source=0.0_dp)
      if (size(steps) == 0) return
      peaks = maxval(steps, dim=3)
      where (-minval(steps, dim=3) > peaks) peaks = minval(steps, dim=3)
   end function peaks

   !> Stage k, counted from one, as a discrete problem of its own.
   pure type(riccati_problem) function problem_at(stages, k) result(p)
      type(stage_data), intent(in) :: stages
      integer, intent(in) :: k

      p%n = size(stages%q, 1)
      p%m = size(stages%r, 1)
      p%discrete = .true.
      p%a = stages%a(:, :, 1, min(k, size(stages%a, 4)))
      p%b = stages%b(:, :, 1, min(k, size(stages%b, 4)))
      p%q = stages%q(:, :, min(k, size(stages%q, 3)))
      p%r = stages%r(:, :, min(k, size(stages%r, 3)))
      if (allocated(stages%s)) p%s = stages%s(:, :, min(k, size(stages%s, 3)))
   end function problem_at

   !> The inverse of that.
   pure type(stage_data) function stages_of(problems) result(stages)
      type(riccati_problem), intent(in) :: problems(:)
      integer :: k

      stages%period = size(problems)
      associate (n => problems(1)%n, m => problems(1)%m, p => size(problems))
         allocate (stages%a(n, n, 1, p), stages%b(n, m, 1, p), stages%q(n, n, p), stages%r(m, m, p))
         if (allocated(problems(1)%s)) allocate (stages%s(n, m, p))
      end associate
      do k = 1, size(problems)
         stages%a(:, :, 1, k) = problems(k)%a
         stages%b(:, :, 1, k) = problems(k)%b
         stages%q(:, :, k) = problems(k)%q
         stages%r(:, :, k) = problems(k)%r
         if (allocated(stages%s)) stages%s(:, :, k) = problems(k)%s
      end do
   end function stages_of
end module stage_lists
